"""The process that the engine runs in: its cores, memory, settings and terminal."""
