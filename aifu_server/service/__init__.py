"""The use cases that every protocol calls."""
