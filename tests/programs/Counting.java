import java.util.concurrent.ArrayBlockingQueue;
import java.util.concurrent.TimeUnit;

/** Monitors, parked threads and the collector: the JVM builds them all on pthread condvars. */
public class Counting {
    static final int PAIRS = 4, ITEMS = 20_000;
    static long total;

    static synchronized void add(long amount) {
        total += amount;
    }

    public static void main(String[] arguments) throws Exception {
        var queue = new ArrayBlockingQueue<long[]>(8);
        var threads = new Thread[2 * PAIRS];
        for (int i = 0; i < threads.length; i++) {
            boolean produces = i % 2 == 0;
            threads[i] = new Thread(() -> {
                try {
                    for (int item = 1; item <= ITEMS; item++) {
                        if (produces) queue.put(new long[] {item});
                        else add(queue.poll(200, TimeUnit.SECONDS)[0]);
                        if (item % 5000 == 0) System.gc();
                    }
                } catch (InterruptedException interrupted) {
                    throw new AssertionError(interrupted);
                }
            });
            threads[i].start();
        }
        for (Thread thread : threads) thread.join();
        if (total != (long) PAIRS * ITEMS * (ITEMS + 1) / 2) throw new AssertionError(total);
    }
}
