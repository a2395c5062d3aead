cimport cython

from quotewire.options._black cimport black

cdef double _UNITS

@cython.locals(
    shortfall=double, sold=double, amount=double, value=double, weight=double, tick=double,
    price=double, prices=list,
)
cdef _spread_over(list rows, double way, double edge)
