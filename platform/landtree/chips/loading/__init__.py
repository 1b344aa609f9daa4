"""From the chip store to batches of tensors."""
