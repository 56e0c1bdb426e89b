"""`stlf pretrain`: the weights of the member `shared`, from many meters' histories."""
