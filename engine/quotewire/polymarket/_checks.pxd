cpdef amount(value)
cpdef checked_terms(quote, rfq)
