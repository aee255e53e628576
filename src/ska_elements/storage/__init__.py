"""What the files of the journal, the archive and the telescope model have in common."""
