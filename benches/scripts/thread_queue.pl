# Feeds four threads through a bounded queue: thread_queue.pl ITEMS
use strict;
use warnings;
use threads;
use Thread::Queue;

my $items = shift;
my $queue = Thread::Queue->new;
$queue->limit = 16;

sub drain {
    my $count = 0;
    $count++ while defined $queue->dequeue;
    return $count;
}

my @workers = map { scalar threads->create(\&drain) } 1 .. 4;
$queue->enqueue($_) for 1 .. $items;
$queue->end;
$items -= $_->join for @workers;
exit($items != 0);
