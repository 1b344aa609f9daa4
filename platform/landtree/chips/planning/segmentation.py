"""Planning and cutting chips with a label for each pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from landtree.chips.base import Chip, ChipPlan, Mapper, OpenedImages
from landtree.chips.planning.base import NodataScan, Planner
from landtree.chips.planning.region_plan import RegionPlanner
from landtree.chips.planning.regions import Region, RegionContext
from landtree.chips.splits.assign import TEST, TRAIN, VAL
from landtree.chips.tiling import choose_chip, iter_tiles, mask_and_pad
from landtree.imagery.geo.grid import Window
from landtree.taxonomy import UNLABELLED


class SegmentationPlanner(Planner):
    # Counts that are not exact are made up for while the chips are cut.
    default_scan = NodataScan.GAPS_IF_CHEAP

    def plan(self, images: OpenedImages, mapper: Mapper, scan: NodataScan) -> ChipPlan:
        data = self.job.data
        chip = data.chip or choose_chip([scene.grid for scene in images.scenes])
        region_plan = RegionPlanner(data, self.taxonomy, self.inventory, images, chip).plan(mapper, scan)
        return ChipPlan(
            images,
            chip,
            region_plan.counts,
            readers=[SegmentationReader(region) for region in region_plan.regions],
            context=region_plan.context,
            block=region_plan.block,
            warnings=region_plan.warnings,
            exact=region_plan.exact,
            conflicts=region_plan.conflicts,
        )


@dataclass(frozen=True)
class SegmentationReader:
    """Cuts the chips whose top left corners lie in one region."""

    region: Region

    @property
    def nbytes(self) -> int:
        return self.region.nbytes

    def chips(self, context: RegionContext) -> Iterator[Chip]:
        """Yields a chip for each split that has labels in a window. A training chip shows no other split's pixels."""
        region = self.region
        grid = region.scene.grid
        side = context.chip
        area = self._covered_area(context)
        nodes, _ = region.read_labels(area, context)
        values, valid = region.read_image(area)
        splits, cells = region.read_splits(area, context)
        scale_offset = region.scene.scale_offset(region.positions)

        for top, left, _, _ in iter_tiles(region.window, context.stride, context.stride):
            rows, columns = Window(top, left, side, side).clipped(grid.height, grid.width).within(area)
            chip_valid = valid[rows, columns]
            is_labelled = (nodes[rows, columns] != UNLABELLED) & chip_valid
            # A stride below the chip's side adds overlapping chips, and those are for training only.
            is_overlap = top % side != 0 or left % side != 0
            chip_splits: Sequence[int] = (TRAIN,) if is_overlap else (TRAIN, VAL, TEST)
            for split in chip_splits:
                in_split = splits[rows, columns] == split
                is_target = in_split & is_labelled
                if not is_target.any():
                    continue
                is_shown = chip_valid & in_split if split == TRAIN else chip_valid
                first_target_cell = cells[rows, columns].flat[is_target.argmax()]
                yield Chip(
                    split,
                    image=mask_and_pad(values[:, rows, columns], is_shown, side, fill=0),
                    valid=mask_and_pad(is_shown, is_shown, side, fill=False),
                    label=mask_and_pad(nodes[rows, columns], is_target, side, fill=UNLABELLED),
                    scale_offset=scale_offset,
                    origin=(region.scene_number, top, left),
                    group=int(region.find_blocks(first_target_cell, top, left, context)),
                    counted=not is_overlap,
                )

    def _covered_area(self, context: RegionContext) -> Window:
        """Returns the region with the margin that its overlapping chips reach into."""
        top, left, height, width = self.region.window
        margin = context.chip - context.stride
        grid = self.region.scene.grid
        return Window(top, left, height + margin, width + margin).clipped(grid.height, grid.width)
