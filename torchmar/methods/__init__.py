"""The named pipelines, each a page that reads like its algorithm."""
