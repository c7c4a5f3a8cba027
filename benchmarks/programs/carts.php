<?php
// A load for PHP: fills nested arrays, serialises them and sorts them. Usage: carts.php SCALE
mt_srand(1);
$count = 1 + (int)(30000 * (float)$argv[1]);
for ($round = 0; $round < 3; $round++) {
    $carts = [];
    for ($id = 0; $id < $count; $id++) {
        for ($item = mt_rand(1, 5); $item > 0; $item--) {
            $carts["cart $id"][] = ['name' => str_repeat('x', mt_rand(4, 60)), 'cents' => mt_rand()];
        }
    }
    $copy = unserialize(serialize($carts));
    ksort($copy, SORT_STRING);
    echo crc32(json_encode($copy)), "\n";
}
