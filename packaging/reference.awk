# Turns the documented declarations of parkline.h into the reference sections of parkline(3).

function escape(text) {
    gsub(/\\/, "\\e", text)
    gsub(/-/, "\\-", text)
    return text
}

# A line of a comment, with `code` in bold.
function prose(text) {
    text = escape(text)
    while (sub(/`/, "\\fB", text)) sub(/`/, "\\fR", text)
    return text == "" ? ".PP\n" : "\\&" text "\n"
}

function entry(section, name, declaration) {
    text[section] = text[section] ".SS " name "\n"
    if (declaration != "") text[section] = text[section] ".nf\n" escape(declaration) "\n.fi\n.PP\n"
    text[section] = text[section] comment
}

function name_in(line) {
    match(line, /(parkline|PARKLINE)_[A-Za-z0-9_]*/)
    return substr(line, RSTART, RLENGTH)
}

/^\/\*\* .*\*\/$/ { comment = prose(substr($0, 5, length($0) - 7)); next }
/^\/\*\*$/ {
    comment = ""
    while ((getline) > 0 && $0 != " */") comment = comment prose(substr($0, 4))
    next
}
# A plain block that lists a family of functions, laid out by hand.
/^\/\*$/ {
    families = families ".PP\n.nf\n"
    while ((getline) > 0 && $0 != " */") families = families "\\&" escape(substr($0, 4)) "\n"
    families = families ".fi\n"
    next
}
comment == "" { next }
# One comment may serve several macros in a row.
/^#define / {
    value = $3 ~ /^-?[0-9]+$/ && NF == 3 ? $0 : ""
    if (match($0, /^#define [A-Za-z0-9_]*\([^)]*\)/)) value = substr($0, 9, RLENGTH - 8)
    entry("CONSTANTS AND MACROS", name_in($2), value)
    next
}
/^typedef / { entry("TYPES", name_in($0), "") }
!/^typedef / && match($0, /parkline_[a-z0-9_]*\(/) {
    name = substr($0, RSTART, RLENGTH - 1)
    declaration = $0
    while (declaration !~ /[;{]$/ && (getline) > 0) declaration = declaration " " $0
    gsub(/ +/, " ", declaration)
    gsub(/struct parkline_/, "parkline_", declaration)
    sub(/ \{$/, ";", declaration)
    if (length(declaration) > 70) gsub(/, /, ",\n        ", declaration)
    entry("FUNCTIONS", name, declaration)
}
{ comment = "" }

END {
    count = split("TYPES,FUNCTIONS,CONSTANTS AND MACROS", sections, ",")
    for (i = 1; i <= count; i++) printf ".SH %s\n%s", sections[i], text[sections[i]]
    printf ".SH INLINE FUNCTIONS\n%s", substr(families, 5)
}
