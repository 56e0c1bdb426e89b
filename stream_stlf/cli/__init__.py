"""Thin commands. Each imports its machinery when it runs, so that `stlf --help` stays quick."""
