"""From scores to classes and confidences."""
