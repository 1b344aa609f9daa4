"""`model.from`: starting a job from a trained model, whose bands, classes and method may differ from the job's."""
