"""Files in: tables, pedigrees and trees."""
