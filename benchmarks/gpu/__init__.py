"""`make gpu`: the numbers and then the times on a card, in the few minutes for which one may be had."""
