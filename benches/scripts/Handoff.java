import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;

/** Four producers feed four consumers through a bounded queue: Handoff ITEMS-EACH */
public class Handoff {
    public static void main(String[] arguments) throws Exception {
        long items = Long.parseLong(arguments[0]), sum = 0;
        var queue = new ArrayBlockingQueue<Long>(16);
        var pool = Executors.newCachedThreadPool();
        var consumers = new java.util.ArrayList<Future<Long>>();
        for (int pair = 0; pair < 4; pair++) {
            pool.submit(() -> {
                for (long item = 0; item < items; item++) queue.put(item);
                return null;
            });
            consumers.add(pool.submit(() -> {
                long taken = 0;
                for (long item = 0; item < items; item++) taken += queue.take();
                return taken;
            }));
        }
        for (var consumer : consumers) sum += consumer.get();
        System.exit(sum == 2 * items * (items - 1) ? 0 : 1);
    }
}
