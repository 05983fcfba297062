# Threads pass items through a bounded queue, the process forks beside them, and ractors allocate.
queue = SizedQueue.new(4)
takers = Array.new(4) { Thread.new { Enumerator.produce { queue.pop }.take_while(&:itself).sum } }
20_000.times do |i|
  queue << i
  Process.wait(fork { Thread.new { GC.start }.join }) if (i % 5000).zero?
end
queue.close
sum = takers.sum(&:value)
ractors = Array.new(4) { Ractor.new { (1..100_000).sum { |i| i.to_s.size } } }
puts "result=#{sum} #{ractors.sum(&:take)}"
