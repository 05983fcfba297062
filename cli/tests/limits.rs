//! Under tight limits, each subcommand works, or refuses with the cause.

mod isolation;
mod support;

#[test]
fn no_limit_kills_a_subcommand_or_ends_it_without_a_word() {
    isolation::isolated(
        r#"
        set +x
        cp "$PARKLINE_PRELOAD" "$PARKLINE" . && chmod 777 . && mkdir -m 777 full frozen
        export PARKLINE_PRELOAD=$PWD/libparkline_preload.so
        cp "${PARKLINE%/*/*}/release/libparkline_recorder.so" .
        try() {
            for words in 'run true' 'profile true' 'compare -r2 -w0 true' 'sem run a -j1 sleep 0.02' \
                'sem list' 'sem drain a' 'sem create b --value 1' 'sem prune --all'; do
                status=0
                said=$("$@" ./parkline $words 2>&1 </dev/null) || status=$?
                case $status:$said in
                *panicked*) ;;
                0:* | 12[567]:*error*) continue ;;
                esac
                echo "$* parkline $words: status $status: $said" >&2 && exit 1
            done
        }
        for limit in fsize=0 fsize=4096 as=64000000 as=200000000 nofile=4 nofile=6 nofile=9 memlock=0; do
            try prlimit --$limit
        done
        mount -t tmpfs -o size=4k tmpfs full && head -c 4096 /dev/zero >full/ballast
        mount -t tmpfs -o ro tmpfs frozen
        for folder in full frozen; do
            try env TMPDIR=$PWD/$folder
            mount --bind $folder /dev/shm && try env && umount /dev/shm
        done
        needs_users
        for limit in 1 2 3; do try setpriv --reuid 5009 prlimit --nproc=$limit; done
        "#,
    );
}
