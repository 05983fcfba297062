# Prints `make help`: each makefile's phony targets, with the text of any "## target: text" line.
FNR == 1 { files[++count] = FILENAME }
/^\.PHONY:/ { for (i = 2; i <= NF; i++) targets[FILENAME] = targets[FILENAME] " " $i }
/^## [a-z0-9-]+: / { text[substr($2, 1, length($2) - 1)] = substr($0, index($0, ": ") + 2) }
END {
    for (file = 1; file <= count; file++) {
        names = split(targets[files[file]], name)
        if (names && file > 1) print ""
        for (i = 1; i <= names; i++) printf "%-22s %s\n", name[i], text[name[i]]
    }
}
