"""From a `Job` to pixels and their settings."""
