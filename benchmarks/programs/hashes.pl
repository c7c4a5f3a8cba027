# A load for Perl: fills large hashes, groups them, and replaces half of their entries.
# Usage: hashes.pl SCALE
use strict;
use warnings;

my $count = 1 + int(220_000 * $ARGV[0]);
my (%visits, %by_page);
for my $number (1 .. $count) {
    my $user = sprintf 'user-%x', $number * 2654435761 % 4294967291;
    $visits{$user} = [$number, 'page' . $number * 7919 % 20011];
    $by_page{$visits{$user}[1]}{$user} = $number;
}
for my $page (sort keys %by_page) {
    next if length($page) % 2;
    delete @visits{keys %{delete $by_page{$page}}};
}
$visits{"guest-$_"} = [$_, 'x' x ($_ % 90)] for 1 .. $count / 2;
my $sum = 0;
$sum += $_->[0] + length $_->[1] for values %visits;
print scalar(keys %visits), ' ', scalar(keys %by_page), " $sum\n";
