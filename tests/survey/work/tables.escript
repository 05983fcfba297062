%% Processes on four schedulers share a table, and collect their heaps.
%%! +S 4:4 +sbwt none
main(_) ->
    Table = ets:new(t, [public, {write_concurrency, true}]),
    Count = fun(I) -> ets:update_counter(Table, I rem 4, 1, {0, 0}) end,
    Work = fun() -> lists:foreach(Count, lists:seq(1, 2000)), garbage_collect() end,
    Workers = [spawn_monitor(Work) || _ <- lists:seq(1, 50)],
    [receive {'DOWN', Ref, _, _, normal} -> ok end || {_, Ref} <- Workers],
    io:format("result=~w~n", [lists:sort(ets:tab2list(Table))]).
