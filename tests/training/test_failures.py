import pytest

from landtree.errors import ConfigError, DataError, ExecutionError, UnreadableFileError
from landtree.training.launch.failures import FailureRecord
from landtree.training.run_folder import RunFolder


class PluginsDataError(DataError):
    pass


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (ConfigError("a setting"), ConfigError, "a setting"),
        (UnreadableFileError("a file"), UnreadableFileError, "a file"),
        (ExecutionError("a disk"), ExecutionError, "a disk"),
        (PluginsDataError("a label"), DataError, "a label"),
        (KeyError("band"), ExecutionError, "KeyError: 'band'"),
        (RuntimeError("CUDA out of memory"), ExecutionError, "Out of memory. Lower train.batch_size"),
    ],
)
def test_a_saved_failure_gives_an_error_of_the_same_kind(tmp_path, error, kind, message):
    folder = RunFolder(tmp_path)
    assert FailureRecord.load(folder) is None
    FailureRecord.from_error(error).save(folder)
    restored = FailureRecord.load(folder).to_error()
    assert type(restored) is kind and str(restored).startswith(message)
