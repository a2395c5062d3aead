cpdef bytes text_frame(text, bytes mask)
