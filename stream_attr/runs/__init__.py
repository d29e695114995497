"""What every run on files needs: its options, checked reading, its bill and its summary.

`replay` lies inside this package because `stream_attr.replay` is the public function, which a package would hide.
"""
