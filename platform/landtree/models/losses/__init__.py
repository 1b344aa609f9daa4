"""A batch's targets, the classification losses that `train.loss` names, and the operations that methods share."""
