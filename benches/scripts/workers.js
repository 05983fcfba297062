// Passes small jobs to four worker threads, one at a time to each: workers.js JOBS-EACH
const { Worker, isMainThread, parentPort } = require("node:worker_threads");

if (isMainThread) {
    const jobs = Number(process.argv[2]);
    let working = 4;
    process.exitCode = 1;
    for (let i = 0; i < working; i++) {
        const worker = new Worker(__filename);
        worker.on("message", (done) => {
            if (done < jobs) worker.postMessage(done);
            else if (--working === 0) process.exit(0);
        });
        worker.postMessage(0);
    }
} else {
    parentPort.on("message", (done) => parentPort.postMessage(done + 1));
}
