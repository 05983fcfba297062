//! `parkline sem` as a job queue: signals, removed names, resizing and draining.

mod isolation;
mod support;

use isolation::isolated;

/// `job` is a script whose foreground worker runs until the file `stop` appears.
const JOB: &str = r#"
    printf '%s\n' 'echo $$ >script' "sh -c 'touch working; until [ -e stop ]; do sleep 0.01; done'" : >job
    start_job() {
        rm -f working stop
        "$PARKLINE" sem run a -j 1 sh job &
        wrapper=$!
        await test -e working
    }
    is_gone() { ! grep -q . /proc/$1/maps; }
"#;

#[test]
fn a_signalled_scripts_foreground_child_keeps_the_permit_until_it_ends() {
    isolated(&format!(
        r#"{JOB}
        for target in 'echo $wrapper' 'cat script'; do
            start_job
            kill $(eval "$target")
            await is_gone $(cat script)
            ends 124 '' run a -w 200ms true
            touch stop
            wait $wrapper || [ $? = 143 ]
            ends 0 died run a -n true
        done
        "#
    ));
}

#[test]
fn so_it_does_when_the_wrapper_has_been_killed_as_well() {
    isolated(&format!(
        r#"{JOB}
        start_job
        await grep -q "State:.S" /proc/$(cat script)/status
        grep -q do_wait /proc/$(cat script)/wchan || {{ echo 'skipped: no wchan' >&2; exit 0; }}
        find_keeper
        kill -9 $wrapper; wait $wrapper || :
        await grep -q poll /proc/$keeper/wchan
        kill $(cat script)
        await is_gone $(cat script)
        ends 124 '' run a -w 200ms true
        touch stop
        ends 0 died run a true
        "#
    ));
}

#[test]
fn a_signalled_job_waits_for_no_daemon_and_no_child_that_parkline_was_born_with() {
    isolated(
        r#"
        ends 143 '' run a -j 1 sh -c 'sleep 1000 & setsid -f sh -c "touch up; exec sleep 1000"
            until [ -e up ]; do sleep 0.01; done; kill $$'
        bash -c 'exec "$PARKLINE" sem run a sh -c "kill \$\$" 2> >(cat)' || [ $? = 143 ]
        "#,
    );
}

#[test]
fn a_signal_reaches_the_command_once_whether_it_is_sent_to_parkline_or_to_the_group() {
    isolated(
        r#"
        # The wrapper is stopped while a signal is sent, so that a second copy could not merge with
        # the first. USR2, which it forwards after the others, ends the count.
        cat >count <<'END'
trap 'echo >>got' HUP
trap 'exit 0' USR2
touch ready
while :; do sleep 0.01; done
END
        for target in - ''; do
            rm -f ready; : >got
            setsid "$PARKLINE" sem run a -j 1 bash count &
            await test -e ready
            find_keeper
            kill -STOP $!
            await grep -q 'State:.T' /proc/$!/status
            kill -HUP $target$!
            [ -z "$target" ] || await test -s got
            kill -CONT $!
            await test -s got
            kill -USR2 $!
            wait $!
            [ "$(wc -l <got)" = 1 ]
        done
        "#,
    );
}

#[test]
fn a_broken_pipe_or_ctrl_c_abandons_nothing() {
    isolated(
        r#"
        sem run a -j 1 yes | head -1
        [ "$("$PARKLINE" sem run a printenv PARKLINE_PERMIT_ABANDONED 2>&1)" = 0 ]
        bash -c '"$PARKLINE" sem run a sh -c "kill -INT \$\$"; exit $?' || [ $? = 130 ]
        [ "$("$PARKLINE" sem run a printenv PARKLINE_PERMIT_ABANDONED 2>&1)" = 0 ]
        "#,
    );
}

#[test]
fn the_short_options_work_and_a_name_that_exists_needs_no_count() {
    isolated(
        r#"
        ends 125 'say how many' run a true
        hold a 1
        ends 124 'not waiting' run a -n touch ran
        ends 124 'timed out' run a --timeout 0.01s touch ran
        ends 124 '' run a -nq touch ran
        [ ! -s said ]; [ ! -e ran ]
        ends 125 'parkline sem resize a 2' run a -j2 true
        kill -9 $command
        [ "$("$PARKLINE" sem run a --quiet -w 1h echo -n -j -- 2>&1)" = '-j --' ]
        sem create s --value 0
        ends 124 'not waiting' wait s -n
        ends 124 'timed out' wait s --timeout 10ms
        "#,
    );
}

#[test]
fn list_shows_the_queue_in_order_of_arrival() {
    isolated(
        r#"
        hold a 1
        for job in 1 2 3 4; do
            "$PARKLINE" sem run a echo $job &
            await queued a $job
            [ $job != 2 ] || second=$!
        done
        kill -9 $second; wait $second || :
        "$PARKLINE" sem run a echo 5 &
        await queued a 4
        [ "$(sem list | awk '$2 == "waiter" { print $NF }' | xargs)" = '1 3 4 5' ]
        "#,
    );
}

#[test]
fn resize_and_drain_work_while_jobs_run() {
    isolated(
        r#"
        ends 0 'nothing runs' drain a
        ends 125 'no such name' resize a 2
        hold a 1; first=$command
        sem run a sh -c 'echo $$ >second; exec sleep 1000' &
        await queued a 1
        ends 125 'from 1 to 1024' resize a 0
        sem resize a 2
        await test -s second
        sem resize a 1
        kill $first
        await sh -c '! "$PARKLINE" sem list | grep "permit 0"'
        ends 124 '' run a -n true
        ends 124 'timed out' drain a -w 50ms
        sem run a sh -c 'sleep 0.1; touch last' &
        await queued a 1
        kill $(cat second)
        sem drain a
        [ -e last ]; [ "$(sem value a)" = 1 ]
        "#,
    );
}

#[test]
fn waiters_and_newcomers_meet_again_after_the_name_is_removed() {
    isolated(
        r#"
        hold a 1; old=$command
        for job in 1 2 3 4; do
            "$PARKLINE" sem run a sh -ec 'mkdir inside; echo >>ran; rmdir inside' &
            waiters="${waiters:-} $!"
            await queued a $job
        done
        # Otherwise they could move between the newcomer's making the file and its taking the permit.
        kill -STOP $waiters
        sem remove --force a
        hold a 1
        kill -CONT $waiters
        await queued a 4
        kill $old
        [ ! -e ran ]
        kill $command
        sem drain a
        [ "$(wc -l <ran)" = 4 ]

        # With no newcomer, a waiter makes the name again as it was.
        sem run b -j 1 --mode 660 true
        hold b 1
        sem run b touch again &
        await queued b 1
        rm /dev/shm/parkline-permits.b
        kill $command
        wait $!
        [ "$(stat -c %a /dev/shm/parkline-permits.b)" = 660 ]; [ "$(sem value b)" = 1 ]
        "#,
    );
}

#[test]
fn running_jobs_count_after_their_file_is_deleted() {
    isolated(
        r#"
        sem run a -j 1 --mode 660 true
        hold a 1
        rm /dev/shm/parkline-permits.a
        await test -e /dev/shm/parkline-permits.a
        [ "$(stat -c %a /dev/shm/parkline-permits.a)" = 660 ]

        # Now nothing is left but the command, and nobody restores the file.
        find_keeper
        kill -9 $wrapper $keeper
        rm /dev/shm/parkline-permits.a
        ends 124 '' drain a -n
        ends 125 'in use' remove a
        ends 124 '' run a -n true
        unshare --pid --fork "$PARKLINE" sem value a | grep -x 0
        listed "^a .* $command"
        kill $command
        sem drain a

        hold a 1
        kill -STOP $wrapper
        rm /dev/shm/parkline-permits.a
        listed "^a .* 0/1"
        sem remove --force a
        sem run a -j 1 -n true
        find_keeper
        kill -9 $wrapper $keeper $command
        await sh -c '"$PARKLINE" sem prune; [ -z "$(ls -A /dev/shm)" ]'
        "#,
    );
}

#[test]
fn a_job_takes_its_weight_and_learns_its_numbers() {
    isolated(
        r#"
        numbers() { sem run "$@" -- sh -c 'echo $PARKLINE_PERMIT_INDEX $PARKLINE_PERMIT_INDICES'; }
        [ "$(numbers a -j 5 --weight 3)" = '0 0,1,2' ]
        [ "$(numbers a --weight 21%)" = '0 0,1' ]
        ends 125 'from 1 to the number of permits, 5, not 6' run a --weight 6 true
        ends 125 'such as 4 or 50%' run a --weight 1.5 true
        taskset -c 0 "$PARKLINE" sem run b -j 300% true
        [ "$(sem value b)" = 3 ]
        hold a 5
        ends 125 '4, not 5' run a --weight 100% true &
        await listed 'waiter 1 for 5'
        sem resize a 4
        wait $!
        "#,
    );
}

#[test]
fn jobs_are_warned_if_every_holder_waits_for_the_name() {
    isolated(
        r#"
        nest='until [ -e go ]; do sleep 0.01; done; "$PARKLINE" sem run a true; exit'
        hold a 3
        for job in 1 2; do sem run a sh -c "$nest" 2>>warned & done
        await listed '0/3'
        touch go
        await queued a 2
        ends 0 '' list
        [ "$(cat said warned | grep -c deadlock)" = 0 ]
        sem resize a 2
        kill $command
        await grep -q 'deadlock: every holder of a .* through .* through' warned
        ends 0 deadlock list
        sem list --json | grep -q '"holder":'
        "#,
    );
}
