"""Makes several servers one service: a primary that does all durable work, and standbys that pass it on."""
