// Pool threads allocate under a monitor while the collector stops them.
using System;
using System.Threading.Tasks;

static class Collect {
    static void Main() {
        var gate = new object();
        long sum = 0;
        Parallel.For(0, 200000, i => {
            var garbage = new byte[1 + i % 2000];
            lock (gate) sum += garbage.Length;
            if (i % 10000 == 0) GC.Collect();
        });
        Console.WriteLine("result=" + sum);
    }
}
