<?php
// Builds a large tree in libxml2, which calls malloc, and prints the worker's id and its size then.
$page = new DOMDocument();
$page->loadXML("<list>" . str_repeat("<item a='b'>ebb</item>", 100000) . "</list>");
preg_match('/RssAnon:\s+(\d+)/', file_get_contents("/proc/self/status"), $size);
echo getmypid(), " ", $size[1] >> 10, " ", mb_strtoupper($page->documentElement->lastChild->textContent);
