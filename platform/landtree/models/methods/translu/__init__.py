"""TransLU, HieraRS's transfer to another class tree."""
