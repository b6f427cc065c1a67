"""Check the polygons that a user gives, and repair them into a conforming mesh.

`repair.py` runs the repairs, and `editing.py` makes the changes. The other files each detect one
kind of fault in the `Faces` of `faces.py`.
"""
