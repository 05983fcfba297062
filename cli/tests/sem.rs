//! `parkline sem`. Each test is a shell script with a /dev/shm and processes of its own.

mod isolation;
mod support;

use isolation::isolated;
use serde_json::{Value, json};

#[test]
fn run_passes_on_the_status_and_gives_the_permit_back_however_the_command_ends() {
    isolated(
        r#"
        report='echo "$PARKLINE_PERMIT_INDEX:$PARKLINE_PERMIT_ABANDONED"'
        ends 7 0:0 run a --permits 1 -- sh -c "$report; exit 7"
        ends 137 0:0 run a --permits 1 --timeout 0 -- sh -c "$report"'; kill -9 $$'
        ends 127 'not in PATH' run a --permits 1 -- no-such-program
        printf '#!/no/such/shell\n' >broken && chmod +x broken
        ends 127 interpreter run a --permits 1 --timeout 0 -- ./broken
        ends 0 0:1 run a --permits 1 --timeout 0 -- sh -c "$report"
        grep -q 'last holder of permit 0 of a died' said
        [ "$("$PARKLINE" sem run a --permits 1 --timeout 0 -- sh -c "$report" 2>&1)" = 0:0 ]
        ends 125 'different number of permits: 1, not 2' run a --permits 2 -- true
        ends 125 'from 1 to 1024' run b --permits 0 -- true
        ends 125 'from 1 to 1024' run b --permits 1025 -- true
        ends 125 seconds run b --permits 1 --timeout -1 -- true
        ends 125 seconds run b --permits 1 --timeout nan -- true
        [ "$(ls /dev/shm)" = parkline-permits.a ]
        "#,
    );
}

#[test]
fn at_most_n_commands_run_at_once() {
    isolated(
        r#"
        for job in $(seq 24); do
            sem run a --permits 3 -- sh -ec 'mkdir $PARKLINE_PERMIT_INDEX; sleep 0.02
                rmdir $PARKLINE_PERMIT_INDEX; echo $PARKLINE_PERMIT_INDEX >>log' &
        done
        wait
        [ "$(grep -c '^[012]$' log)" = 24 ]
        hold a 3; hold a 3; hold a 3
        ends 124 'timed out' run a --permits 3 --timeout 0.1 -- touch ran
        [ ! -e ran ]
        kill -TERM $wrapper
        ends 0 '' run a --permits 3 -- true
        "#,
    );
}

#[test]
fn the_permit_lasts_exactly_as_long_as_the_command_when_the_wrapper_is_killed() {
    isolated(
        r#"
        close_all='for file in /proc/$$/fd/*; do eval "exec ${file##*/}>&-"; done'
        for setup in '' "$close_all" 'sleep 1000 &'; do
            hold a 1 "$setup"
            kill -9 $wrapper; wait $wrapper || :
            ends 124 '' run a --permits 1 --timeout 0.1 -- true
            kill $command
            ends 0 died run a --permits 1 -- true
        done
        "#,
    );
}

#[test]
fn the_command_keeps_the_permit_when_every_parkline_process_is_killed() {
    isolated(
        r#"
        hold a 1 'sleep 1000 &'
        find_keeper
        kill -9 $keeper $wrapper; wait $wrapper || :
        listed "^a  *permit 0  *$command .*sleep 1000$"
        await sh -c "! grep -q . /proc/$keeper/maps"
        ends 124 '' run a --permits 1 --timeout 0.1 -- true
        kill $command
        ends 0 died run a --permits 1 -- true
        "#,
    );
}

#[test]
fn another_pid_namespace_sees_the_permit_held_after_the_wrapper_is_killed() {
    isolated(
        r#"
        elsewhere() { unshare --pid --fork "$PARKLINE" sem "$@"; }
        for round in first-visit known-visitor; do
            hold a 1
            [ $round = known-visitor ] || find_keeper
            kill -9 $wrapper; wait $wrapper || :
            [ "$(elsewhere value a)" = 0 ]
            kill $command
            elsewhere run a true
        done
        "#,
    );
}

#[test]
fn the_command_alone_keeps_its_permit_in_every_pid_namespace_and_its_children_do_not() {
    isolated(&format!(
        r#"
        elsewhere() {{ unshare --pid --fork "$PARKLINE" sem "$@"; }}
        cp '{}/../tests/samples/permits-v1.bin' /dev/shm/parkline-permits.old
        sem run new -j 1 true
        for name in new old; do
            count=$(sem value $name)
            hold $name $count 'sleep 1000 & exec 3>&- 4>&- 5>&- 6>&- 7>&- 8>&- 9>&-'
            find_keeper
            kill -9 $wrapper $keeper; wait $wrapper || :
            await sh -c "! grep -q . /proc/$keeper/maps"
            [ "$(elsewhere value $name)" = $((count - 1)) ]
            [ "$(sem value $name)" = $((count - 1)) ]
            ends 125 'in use' remove $name
            kill $command
            elsewhere drain $name
            await sh -c "! grep -qsx permit-keeper /proc/[0-9]*/comm"
            sem resize $name 7
            sem remove $name
        done
        "#,
        env!("CARGO_MANIFEST_DIR")
    ));
}

#[test]
fn nested_runs_of_one_name_each_keep_their_permit() {
    isolated(
        r#"
        "$PARKLINE" sem run a --permits 2 -- "$PARKLINE" sem run a --permits 2 -- bash -c '
            for file in /proc/$$/fd/*; do eval "exec ${file##*/}>&-"; done
            echo $$ >command; echo $PPID >inner; exec sleep 1000' &
        await test -s inner
        [ "$(sem value a)" = 0 ]
        kill -9 "$(cat inner)"
        await listed "^a  *permit 1  *$(cat command) "
        [ "$(sem value a)" = 0 ]
        kill "$(cat command)"; wait $! || :
        [ "$(sem value a)" = 2 ]
        "#,
    );
}

#[test]
fn a_background_grandchild_keeps_neither_the_permit_nor_the_name() {
    isolated(
        r#"
        sem run a --permits 1 -- sh -c 'sleep 1000 >/dev/null 2>&1 &' | cat
        [ -z "$("$PARKLINE" sem run a --permits 1 --timeout 0 -- true 2>&1)" ]
        sem drain a -n
        sem resize a 4
        sem run a --permits 4 true
        ends 0 'kept a' prune
        sem remove a
        "#,
    );
}

#[test]
fn posix_semaphores_count_from_the_shell() {
    isolated(
        r#"
        sem create /s --value 1
        ends 125 'already exists' create s --value 5
        sem wait s
        ends 124 'timed out' wait s --timeout 0
        ends 124 'timed out' wait s --timeout 0.05
        sem wait s &
        await listed '^s  *posix  *0  *1  *yes'
        sem post s; wait $!
        sem post s; sem post s
        [ "$(sem value s)" = 2 ]
        sem remove s
        for action in post wait value remove; do ends 125 'no such semaphore' $action s; done
        sem create full --value 2147483647
        ends 125 greatest post full
        ends 125 2147483647 create over --value 2147483648
        "#,
    );
}

#[test]
fn new_files_are_private_unless_a_mode_is_given() {
    isolated(
        r#"
        umask 0; sem create a --value 0; sem run a --permits 1 -- true
        umask 077; sem create b --value 0 --mode 660
        [ "$(sem run b --permits 1 --mode 666 -- sh -c umask)" = 0077 ]
        [ "$(stat -c %a /dev/shm/* | xargs)" = '600 666 600 660' ]
        ends 125 octal create c --value 0 --mode 8
        "#,
    );
}

#[test]
fn a_group_shares_a_name_and_a_refusal_shows_the_way_out() {
    isolated(
        r#"
        needs_users
        says() { text=$1; shift; "$@" >said 2>&1 || :; grep -F -- "$text" said; }
        as 5001 run own -j 1 true
        says 'user 5001 and group 5001, with mode 600' as 5002 run own true
        grep -q 'chgrp GROUP /dev/shm/parkline-permits.own && chmod 660' said
        says 'exists with mode 600' as 5001 run own --mode 666 --quiet true
        says 'chgrp 5000 /dev/shm/parkline-permits.own && chmod 660' as 5001 run own --group 5000 true
        says 'its owner, 5001' as 5002 remove own --force
        says 'a group that you are in' as 5001 run other -j 1 --group 5009 true
        ends 125 'no such group' run other -j 1 --group no-such-group true
        ends 125 'lets the group read and write' run other -j 1 --group 5000 --mode 600 true
        [ "$(ls /dev/shm)" = parkline-permits.own ]

        as 5001 run team -j 1 --group 5000 true
        as 5002 run team -j 1 --group 5000 true >said 2>&1
        [ "$(grep -vc '^+' said)" = 0 ]
        as 5002 resize team 2
        as 5001 create flag --value 0 --group 5000
        as 5002 post flag
        as 5001 create mine --value 0
        says 'user 5001' as 5002 post mine
        "#,
    );
}

#[test]
fn bad_names_and_files_get_an_error_that_names_the_cause() {
    isolated(
        r#"
        both() {
            ends 125 "$1" run "$2" --permits 1 -- touch ran
            ends 125 "$1" create "$2" --value 1
        }
        both empty ''; both slash a/b; both slash ../x; both 'too long' "$(printf %0300d 0)"
        both UTF-8 "$(printf '\377')"; both control "$(printf 'a\033[2J')"
        grep -qF 'a\x1b[2J' said
        [ -z "$(ls -A /dev/shm)" ]

        each() {
            ends 125 "$1" run x --permits 1 -- touch ran
            for action in post wait value; do ends 125 "$1" $action x; done
            rm -r $files
        }
        files='/dev/shm/sem.x /dev/shm/parkline-permits.x'
        touch $files; each 'it is empty'
        printf PK | tee $files; each 'cut short'
        printf %032d 0 | tee $files; each 'not a'
        for file in $files; do ln -s "$PWD/ran" $file; done; each 'symbolic link'
        mkdir $files; each 'not a regular file'
        mkfifo $files; each 'not a regular file'
        cat /dev/zero >/dev/shm/ballast || :
        both 'No space left' x
        [ "$(ls -A /dev/shm)" = ballast ]
        [ ! -e ran ]
        "#,
    );
}

#[test]
fn list_shows_both_kinds_whatever_else_is_there() {
    let script = r#"
        [ "$(sem list --json)" = '[]' ]
        sem create idle --value 4
        cp /dev/shm/sem.idle "/dev/shm/sem.$(printf 'odd\033\377')"
        touch /dev/shm/sem.bad /dev/shm/unrelated
        hold jobs 1
        "$PARKLINE" sem run jobs -- echo 'a b' &
        sem list | grep -qF 'odd\x1b\xff'
        await listed "^jobs  *permits  *0/1  *1  *yes  *root  *$wrapper$"
        has_waiter() { sem list --json >json && grep -q '"waiters": 1' json; }
        await has_waiter
        listed "^jobs  *permit 0  *$wrapper  *[0-9ms]*s  *bash -c "
        listed "^jobs  *waiter 1  *$!  *[0-9ms]*s  *echo 'a b'$"
        printf "[%s, %s, %s]" $wrapper $! "$(cat json)"
    "#;
    let Some(printed) = isolated(script) else { return };
    let (pid, waiter, rows): (u32, u32, Vec<Value>) = serde_json::from_str(&printed).unwrap();
    let [bad, idle, jobs, odd] = &rows[..] else { panic!("{printed}") };
    assert_eq!(
        (&bad["value"], &bad["error"]),
        (&json!(null), &json!("not a semaphore file: it is empty"))
    );
    let expected = json!({"name": "idle", "kind": "posix", "value": 4, "permits": null, "waiters": 0,
        "holders": null, "queue": null, "deadlock": null, "version": null, "open": false, "uid": 0, "mode": "600", "error": null});
    assert_eq!(*idle, expected);
    let (holder, ages) = (
        &jobs["holders"][0],
        [&jobs["holders"], &jobs["queue"]].map(|all| all[0]["age_seconds"].as_u64().unwrap()),
    );
    assert!(
        holder["command"].as_str().unwrap().starts_with("bash -c")
            && ages.iter().all(|age| *age < 600)
    );
    let expected = json!({"name": "jobs", "kind": "permits", "value": 0, "permits": 1, "waiters": 1,
        "holders": [{"index": 0, "pid": pid, "command": holder["command"], "age_seconds": ages[0]}],
        "queue": [{"weight": 1, "pid": waiter, "command": "echo 'a b'", "age_seconds": ages[1]}],
        "deadlock": null, "version": 2, "open": true, "uid": 0, "mode": "600", "error": null});
    assert_eq!(*jobs, expected);
    assert_eq!((&odd["name"], &odd["value"]), (&json!(r"odd\x1b\xff"), &json!(4)));
}

#[test]
fn prune_removes_only_what_is_idle_and_asked_for() {
    isolated(
        r#"
        left() { [ "$(ls /dev/shm | sed 's/^[^.]*.//' | sort | xargs)" = "$*" ]; }
        sem run idle --permits 1 -- true
        hold held 1
        for name in job-1 job-2 other; do sem create $name --value 3; done
        # Open only as a mapping, in a PID namespace of its own.
        sem create mapped --value 0
        unshare --pid --fork "$PARKLINE" sem wait mapped &
        await listed '^mapped  *posix  *0  *1 '
        echo junk >/dev/shm/sem.junk; ln -s sem.other /dev/shm/sem.link

        ends 0 'would remove other' prune --all --dry-run
        left held idle job-1 job-2 junk link mapped other
        ends 0 'kept other (posix): its value, 3, may be wanted' prune
        left held job-1 job-2 junk link mapped other
        ends 0 'removed job-2' prune '/job-*'
        left held junk link mapped other
        ends 0 'kept mapped (posix): it is in use' prune --all
        grep -q 'kept held (permits): it is in use' said
        left held junk link mapped

        ends 125 'in use' remove held
        ends 125 'owned permits' post held
        sem remove held --force
        left junk link mapped
        "#,
    );
}

#[test]
fn prune_keeps_another_users_files() {
    isolated(
        r#"
        needs_users
        sem create private --value 1; sem create public --value 1 --mode 666
        as 5001 prune --all >said
        grep -q 'kept private.*Permission denied' said
        grep -q 'kept public.*cannot tell' said
        [ "$(ls /dev/shm | wc -l)" = 2 ]
        "#,
    );
}

#[test]
fn pruning_never_lets_a_second_command_in() {
    isolated(
        r#"
        while [ ! -e finished ]; do sem prune; done >pruned 2>&1 &
        pruner=$!
        job() {
            for turn in $(seq 40); do
                sem run a --permits 1 -- sh -ec 'mkdir inside; rmdir inside'
                sleep 0.00$((turn % 10))
            done
        }
        job & first=$!
        job; wait $first
        await grep -q removed pruned
        touch finished; wait $pruner
        "#,
    );
}
