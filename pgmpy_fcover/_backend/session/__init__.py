"""The solver and the proved bounds of one evidence set."""
