import java.io.IOException;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import org.apache.commons.math3.special.Gamma;
import org.apache.flink.api.common.eventtime.WatermarkStrategy;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.serialization.AbstractDeserializationSchema;
import org.apache.flink.api.common.state.MapState;
import org.apache.flink.api.common.state.MapStateDescriptor;
import org.apache.flink.api.common.state.ValueState;
import org.apache.flink.api.common.state.ValueStateDescriptor;
import org.apache.flink.api.common.typeinfo.PrimitiveArrayTypeInfo;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.api.java.tuple.Tuple3;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.connector.kafka.source.KafkaSource;
import org.apache.flink.connector.kafka.source.enumerator.initializer.OffsetsInitializer;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.DeserializationFeature;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectReader;
import org.apache.flink.streaming.api.environment.StreamExecutionEnvironment;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.streaming.api.functions.sink.v2.DiscardingSink;
import org.apache.flink.util.Collector;

/** Counts each unit once, in one process. -Dbackend is hashmap, for state on the heap, or rocksdb. */
public class Flink {
  public static class Event {
    public String experiment, arm, unit;
  }

  static final double PHI = 10;
  static final int CONTROL = 0, TREATMENT = 1, STOPPED = 2;
  static final AtomicInteger stopped = new AtomicInteger();
  static final ObjectReader JSON =
      new ObjectMapper().disable(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES).readerFor(Event.class);
  static CountDownLatch left;

  static double logM(long n, double level) {
    return PHI * Math.log(PHI) - (PHI + n) * Math.log(PHI + level) + Gamma.logGamma(PHI + n) - Gamma.logGamma(PHI) + level;
  }

  /** Keeps only what the count needs, as a tuple, which has Flink's fastest serializer. */
  static class Parse extends AbstractDeserializationSchema<Tuple3<String, Boolean, String>> {
    @Override
    public Tuple3<String, Boolean, String> deserialize(byte[] value) throws IOException {
      Event event = JSON.readValue(value);
      return Tuple3.of(event.experiment, event.arm.equals("control"), event.unit);
    }
  }

  static class Count extends KeyedProcessFunction<String, Tuple3<String, Boolean, String>, String> {
    transient ValueState<long[]> counts;
    transient MapState<String, Boolean> seen;

    @Override
    public void open(OpenContext context) {
      counts = getRuntimeContext()
          .getState(new ValueStateDescriptor<>("counts", PrimitiveArrayTypeInfo.LONG_PRIMITIVE_ARRAY_TYPE_INFO));
      seen = getRuntimeContext().getMapState(new MapStateDescriptor<>("seen", Types.STRING, Types.BOOLEAN));
    }

    @Override
    public void processElement(Tuple3<String, Boolean, String> event, Context context, Collector<String> stops)
        throws Exception {
      if (!seen.contains(event.f2)) {
        seen.put(event.f2, true);
        long[] stored = counts.value();
        long[] row = stored == null ? new long[3] : stored;
        row[event.f1 ? CONTROL : TREATMENT]++;
        long a = row[CONTROL], b = row[TREATMENT];
        if (row[STOPPED] == 0 && b > a && logM(a, (a + b) / 2.0) + logM(b, (a + b) / 2.0) >= Math.log(20)) {
          row[STOPPED] = 1;
          stopped.incrementAndGet();
          stops.collect(event.f0);
        }
        counts.update(row);
      }
      left.countDown();
    }
  }

  static Configuration settings(String folder) {
    Configuration settings = new Configuration();
    for (String key : new String[] {
        "rest.address", "rest.bind-address", "jobmanager.rpc.address", "jobmanager.bind-host", "taskmanager.host",
        "taskmanager.bind-host"}) {
      settings.setString(key, "127.0.0.1");
    }
    settings.setString("rest.bind-port", "0");
    settings.setString("io.tmp.dirs", folder);
    settings.setString("pipeline.object-reuse", "true");
    settings.setString("restart-strategy.type", "none");
    settings.setString("execution.checkpointing.interval", "10s");
    settings.setString("execution.checkpointing.dir", "file://" + folder + "/checkpoints");
    settings.setString("execution.checkpointing.incremental", "true");
    settings.setString("state.backend.type", System.getProperty("backend"));
    settings.setString("state.backend.rocksdb.use-bloom-filter", "true");
    settings.setString("taskmanager.memory.managed.size", "1g");
    return settings;
  }

  public static void main(String[] args) throws Exception {
    int events = Integer.parseInt(args[2]);
    left = new CountDownLatch(events);
    KafkaSource<Tuple3<String, Boolean, String>> source = KafkaSource.<Tuple3<String, Boolean, String>>builder()
        .setBootstrapServers(args[0])
        .setTopics(args[1])
        .setStartingOffsets(OffsetsInitializer.earliest())
        .setProperty("max.poll.records", "5000")
        .setValueOnlyDeserializer(new Parse())
        .build();
    StreamExecutionEnvironment job = StreamExecutionEnvironment.createLocalEnvironment(2, settings(args[4]));
    job.fromSource(source, WatermarkStrategy.noWatermarks(), "events")
        .keyBy(event -> event.f0, Types.STRING)
        .process(new Count())
        .sinkTo(new DiscardingSink<>());
    job.executeAsync().getJobExecutionResult().whenComplete((result, error) -> {
      System.out.println("the job ended: " + error);
      Runtime.getRuntime().halt(1);
    });
    left.await(Long.parseLong(args[3]), TimeUnit.SECONDS);
    System.out.println("handled " + (events - left.getCount()) + " stopped " + stopped.get());
    Runtime.getRuntime().halt(0);
  }
}
