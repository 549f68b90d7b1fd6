"""The machine around the mathematics: safe writes, cores, memory, processes and the terminal."""
