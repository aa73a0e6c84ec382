"""Matrix products alone, with no factorisation, so that one large matrix can stay sharded."""
