<?php
// php secure.php PORT USER PASSWORD
[, $port, $user, $password] = $argv;
$client = new Memcached();
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
$client->setSaslAuthData($user, $password);
$client->addServer('127.0.0.1', (int) $port);
echo $client->set('k', 'value') ? $client->get('k') : $client->getResultMessage();
