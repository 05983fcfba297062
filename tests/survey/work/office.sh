#!/bin/bash
# Computes a sheet of formulas, and lays a text out as a PDF.
set -e
seq 5000 | awk '{ print $1 ",=A" $1 "*A" $1 }' >squares.csv
soffice --headless --convert-to ods squares.csv
soffice --headless --convert-to csv --outdir out squares.ods
seq 500 >text.txt
soffice --headless --convert-to pdf text.txt
[[ $(tail -n 1 out/squares.csv) == 5000,25000000 ]]
echo "result=$(md5sum <out/squares.csv) $(grep -ac '/Type/Page/' text.pdf) pages"
