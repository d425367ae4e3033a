"""Small tools that every other room may use. Nothing here knows about CT."""
