"""The methods that `model.method` names. Each has one file or folder, with its options, head, loss and scores."""
