"""Holds the code behind the speech modules. `audio`, `convert`, `t5` and `whisper` import heavy libraries."""
