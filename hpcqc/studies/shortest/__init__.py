"""The shortest duration that meets a goal."""
