"""What computing on a GPU needs: a share of the card, its memory and its compiler."""
