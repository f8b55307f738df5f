def day_settings(*a): return {}
def fixed_settings(*a): return {}
