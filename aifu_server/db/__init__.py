"""What is kept in SQLite: one writer, queries and numbered migrations."""
