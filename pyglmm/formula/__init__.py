"""From the text of a formula to terms, and from terms to named sparse design matrices, as R would make them."""
