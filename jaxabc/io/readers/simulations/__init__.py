"""The columns of reference tables that other programs wrote, as text or as R's files."""
