"""The modules in which pickles of version 0.1.0 look for optimizer states.

Python imports a module's parents first, and then takes whatever they have put in `sys.modules`.
"""

import sys

for _name in ("", ".step_size", ".linesearch", ".method"):
    sys.modules[f"{__name__}.optimizers{_name}"] = sys.modules["jaxrq"]
