"""What computing on a GPU needs: a share of the card, its compiler, its memory and CUDA graphs."""
