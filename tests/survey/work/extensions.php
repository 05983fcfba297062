<?php
// PHP opens its extensions with RTLD_DEEPBIND. These lock, and ZeroMQ starts threads.
$words = ['zebra', 'Äpfel', 'apple'];
(new Collator('de'))->sort($words);
$date = (new IntlDateFormatter('ja', IntlDateFormatter::FULL, IntlDateFormatter::NONE, 'UTC'))->format(0);
$image = new Imagick();
$image->newPseudoImage(300, 300, 'gradient:red-blue');
$image->blurImage(5, 3);
$context = new ZMQContext(2, false);
$pull = $context->getSocket(ZMQ::SOCKET_PULL)->bind('tcp://127.0.0.1:5555');
$push = $context->getSocket(ZMQ::SOCKET_PUSH)->connect('tcp://127.0.0.1:5555');
for ($i = $sum = 0; $i < 2000; $i++) {
    $push->send("$i");
    $sum += (int) $pull->recv();
}
$curl = curl_init('file://' . __FILE__);
curl_setopt($curl, CURLOPT_RETURNTRANSFER, true);
$product = (new SQLite3(':memory:'))->querySingle('select 6 * 7');
echo 'result=', implode(' ', [...$words, $date, $image->getImageSignature(), $sum, md5(curl_exec($curl)), $product]), "\n";
