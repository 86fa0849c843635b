<?php
// Run twice with the same session: php client.php PORT text|binary SESSION
[, $port, $protocol, $session] = $argv;
$binary = $protocol === 'binary';
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "127.0.0.1:$port");
ini_set('memcached.sess_binary_protocol', $binary ? '1' : '0');
session_id($session);
session_start();
$visits = $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
session_write_close();

$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, $binary);
$client->addServer('127.0.0.1', (int) $port);
$client->setMulti(['a' => ['x' => 1], 'n' => 5, 'large' => str_repeat('z', 100000)]);
$item = $client->get('a', null, Memcached::GET_EXTENDED);
echo json_encode([
    $visits,
    $client->cas($item['cas'], 'a', 'new'),
    $client->cas($item['cas'], 'a', 'newer'),
    $client->add('a', 'other'),
    $client->increment('n', 2),
    $client->touch('n', 100),
    strlen($client->get('large')),
    $client->delete('large'),
    $client->getMulti(['a', 'large', 'n']),
]);
