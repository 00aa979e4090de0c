"""What the speech modules are made of. `audio`, `convert`, `t5` and `whisper` import heavy libraries."""
