import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.commons.math3.special.Gamma;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/** With -Dunits=true it also counts each unit once. It is at least once, which is the faster setting. */
public class Streams {
  public static class Event {
    public String experiment, arm, unit;
  }

  static final double PHI = 10;
  static final boolean UNITS = Boolean.getBoolean("units");
  static final AtomicInteger stopped = new AtomicInteger();
  static final ObjectReader JSON =
      new ObjectMapper().disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES).readerFor(Event.class);
  static CountDownLatch left;

  static double logM(long n, double level) {
    return PHI * Math.log(PHI) - (PHI + n) * Math.log(PHI + level) + Gamma.logGamma(PHI + n) - Gamma.logGamma(PHI) + level;
  }

  /** Keeps only what the count needs: a letter for the arm, and then the unit. */
  static KeyValue<String, String> byExperiment(byte[] key, byte[] value) {
    try {
      Event event = JSON.readValue(value);
      return KeyValue.pair(event.experiment, (event.arm.equals("control") ? "c" : "t") + (UNITS ? event.unit : ""));
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  static class Count implements Processor<String, String, Void, Void> {
    KeyValueStore<String, byte[]> counts, seen;

    @Override
    public void init(ProcessorContext<Void, Void> context) {
      counts = context.getStateStore("counts");
      seen = context.getStateStore("seen");
    }

    @Override
    public void process(Record<String, String> event) {
      if (!UNITS || seen.putIfAbsent(event.key() + "/" + event.value().substring(1), new byte[1]) == null) {
        byte[] stored = counts.get(event.key());
        ByteBuffer row = ByteBuffer.wrap(stored == null ? new byte[17] : stored.clone());
        int at = event.value().charAt(0) == 'c' ? 0 : 8;
        row.putLong(at, row.getLong(at) + 1);
        long a = row.getLong(0), b = row.getLong(8);
        if (row.get(16) == 0 && b > a && logM(a, (a + b) / 2.0) + logM(b, (a + b) / 2.0) >= Math.log(20)) {
          row.put(16, (byte) 1);
          stopped.incrementAndGet();
        }
        counts.put(event.key(), row.array());
      }
      left.countDown();
    }
  }

  public static void main(String[] args) throws InterruptedException {
    int events = Integer.parseInt(args[2]);
    left = new CountDownLatch(events);
    StreamsBuilder builder = new StreamsBuilder();
    builder.addStateStore(
        Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore("counts"), Serdes.String(), Serdes.ByteArray())
            .withCachingEnabled());
    builder.addStateStore(
        Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore("seen"), Serdes.String(), Serdes.ByteArray()));
    builder.stream(args[1], Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
        .map(Streams::byExperiment)
        .repartition(Repartitioned.with(Serdes.String(), Serdes.String()))
        .process(Count::new, "counts", "seen");

    Properties settings = new Properties();
    settings.put("application.id", "peer-" + UUID.randomUUID());
    settings.put("bootstrap.servers", args[0]);
    settings.put("state.dir", args[4]);
    settings.put("num.stream.threads", 2);
    settings.put("producer.compression.type", "lz4");
    settings.put("producer.batch.size", 262144);
    new KafkaStreams(builder.build(), settings).start();
    left.await(Long.parseLong(args[3]), TimeUnit.SECONDS);
    System.out.println("handled " + (events - left.getCount()) + " stopped " + stopped.get());
    Runtime.getRuntime().halt(0);
  }
}
