# A load for Ruby: builds records, sends them through JSON, and renders a report for each group.
# Usage: reports.rb SCALE
require 'json'
require 'zlib'

chance = Random.new(1)
count = 1 + (25_000 * Float(ARGV[0])).to_i
3.times do
  records = Array.new(count) do |id|
    { 'id' => id, 'team' => "team #{chance.rand(500)}", 'note' => 'word ' * chance.rand(5..200),
      'scores' => Array.new(chance.rand(12)) { chance.rand(100) } }
  end
  teams = JSON.parse(JSON.generate(records)).group_by { |record| record['team'] }
  pages = teams.sort.map do |team, members|
    members.each_with_object(+team) { |one, page| page << one['note'] << one['scores'].sum.to_s }
  end
  puts Zlib.crc32(pages.join)
end
