// Workers allocate and count in shared memory, and use libuv's pool.
const { Worker, isMainThread, workerData } = require("worker_threads");
const gzip = require("util").promisify(require("zlib").gzip);

async function work(count) {
  for (let i = 0; i < 200; i++) {
    await gzip(JSON.stringify(Array.from({ length: 2000 }, (_, n) => ({ n }))));
    Atomics.add(count, 0, 1);
  }
}

if (isMainThread) {
  const count = new Int32Array(new SharedArrayBuffer(4));
  for (let i = 0; i < 4; i++) new Worker(__filename, { workerData: count });
  process.on("exit", () => console.log(`result=${count[0]}`));
} else {
  work(workerData);
}
