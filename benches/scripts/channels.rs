//! Request and reply over std's channels: channels REQUESTS

use std::sync::mpsc;

fn main() {
    let requests: u64 = std::env::args().nth(1).and_then(|it| it.parse().ok()).expect("a count");
    let (ask, asked) = mpsc::channel::<(u64, mpsc::Sender<u64>)>();
    std::thread::spawn(move || asked.iter().try_for_each(|(number, reply)| reply.send(number + 1)));
    for number in 0..requests {
        let (reply, replied) = mpsc::channel();
        ask.send((number, reply)).expect("a server");
        assert_eq!(replied.recv(), Ok(number + 1));
    }
}
