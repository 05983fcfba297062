# Four producers feed four consumers through a bounded queue: queues.rb ITEMS-EACH
items = Integer(ARGV.fetch(0))
queue = SizedQueue.new(16)
producers = Array.new(4) { Thread.new { items.times { |item| queue << item } } }
consumers = Array.new(4) { Thread.new { items.times.sum { queue.pop } } }
producers.each(&:join)
exit(consumers.sum(&:value) == 2 * items * (items - 1))
