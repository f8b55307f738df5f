def linearise_day(*a):
    raise NotImplementedError
